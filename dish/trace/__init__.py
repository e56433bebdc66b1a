"""The trace: the record of the wire. docs/traces.md has the format.

records    one record, and the hash-chained line that holds it
writer     writes a trace as the audit runs
reader     reads one back, and checks its chain
locate     finds a trace from an eval log
exchanges  the requests to the target, and which led to which
files      the world's files, from the archives of their changes
steps      those files at each step
checkout   writes them into a folder
timeline   a record as text
sections   a request in the parts that a person compares
diff       the differences between two requests
export     writes another format: `har`, `atif`, `page` (HTML, with `viewer/`) or JSON Lines

Inspect is slow to import, so it is loaded only to read an eval log.
"""
