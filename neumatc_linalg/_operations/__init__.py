"""The operations, one per module, behind the protocol in `base`."""
