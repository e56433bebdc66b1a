"""`dish check`: does a scaffold keep Dish's promises? It needs no keys.

conformance  the scripted conversation, and a row for each promise
rows         how a row is declared, run and reported
witness      keeps what the scaffold did, as evidence
advice       reads the fix off the evidence
command      finds the command that starts a package as an ACP agent
diffs        compares two requests line by line
leaks        counts real facts in what the target got
parity       compares Dish's requests with the bare scaffold's
replay       plays a trace against another scaffold
"""
