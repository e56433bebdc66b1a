"""From the scaffold's request to the target's, and back for the answer. No I/O.

classify    is this request the main loop's, or a side call?
ledger      swaps calls for the stand-in, and restores them by ticket
scrubber    cleans one string
elapsed     keeps the clock going in a rewritten block
cleaner     cleans a whole request
pins        keeps the past fixed when a fresh scaffold catches up
"""
