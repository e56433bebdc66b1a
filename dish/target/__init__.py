"""Petri's side of the target: it talks to the auditor, and asks the driver and the models.

agent       the turn loop; the one task that talks to the auditor
audit       what lives as long as a sample: image, driver, models, trace
protocol    what the auditor and the loop say to each other
profile     a scaffold's tools and real results, for the auditor's briefing
options     the user's options, checked
trace_file  where a sample's trace goes
"""
