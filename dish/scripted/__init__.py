"""Scripted models, so that Dish can run with no key and no network.

models      Inspect models that follow a script
auditor     writes an auditor's script as a generator
provider    a model provider on loopback, for Inspect's real clients
replies     its answers as each vendor sends them, also cut, malformed or signed
rules       the requests that it refuses
signatures  the reasoning that it signed, which must come back
converse    its side of Bedrock's API
"""
