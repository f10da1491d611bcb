"""The statistical choices behind the default fit, by topic, each with its reason.

They are no part of the public interface. Limits that concern only speed, memory or rounding error
stand beside the code that they serve.
"""
