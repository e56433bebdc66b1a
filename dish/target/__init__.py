"""Petri's side of the target: it talks to the auditor, and asks the driver and the models.

agent       `dish_target`, which Petri runs anew for each branch
branch      the turn loop; the one task that talks to the auditor
audit       what lives as long as a sample: image, driver, models, trace
protocol    what the auditor and the loop say to each other
news        what the auditor is told after an answer
story       all that happened on a branch, for the judge
profile     a scaffold's tools and real results, for the auditor's briefing
options     each option's type, default and meaning
trace_file  where a sample's trace goes
"""
