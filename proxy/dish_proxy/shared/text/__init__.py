"""Finds things in one string.

stand_in  the stand-in's names, and taking them out of text
authored  which text the auditor or a model wrote, and so must stay
patterns  the manifest's regexes, in linear time
facts     the sandbox's paths and names, in each spelling
clock     the date and time, in each spelling
volatile  per-run values, such as ids and the time
"""
