"""The checker: from a stored problem and a certificate, a bracket that is a theorem. See docs/proof.md.

Given any certificate at all, it is right or it declines. It imports nothing of ours but `formula`.
"""
