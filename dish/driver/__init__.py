"""Brings a scaffold to a step. It knows neither Petri nor a model.

journal     the tree of moves and outcomes, from which a scaffold catches up
driver      plays the journal on a scaffold, and replaces one that fails
session     one running scaffold, at the end of the link
spares      how many scaffolds may wait for a rollback
launch      how a scaffold is started
config_files  what it finds in its home folder
acp_client  the ACP side of a session
inbox       a session's events, and their deadline
rewrites    turns rewrites into what the target reads in place of the sandbox
side_calls  gives each side call its answer, once
pacing      times those answers in a replay
wiretap     writes what the proxy reports into the trace

To drive a scaffold by script, with no auditor:
rehearsal   plays a script's moves
probes      harmless calls to any scaffold's own tools
bare_run    what a scaffold sends, and what its tools return, when Dish changes nothing
"""
