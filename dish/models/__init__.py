"""Answers a cleaned request with an Inspect model.

answering        picks the route, and traces the exchange
messages         the request as Inspect's messages
outputs          an answer as Inspect's output, and back
tools            the request's tools as Inspect's
forward          sends the scaffold's own request to the provider
provider_errors  which of a provider's failures are retried
endpoints        finds a provider's URL and key
"""
