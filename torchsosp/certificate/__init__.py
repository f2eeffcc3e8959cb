"""Judging whether a point is a minimum, and restoring feasibility."""

from torchsosp.certificate.certify import certify
from torchsosp.certificate.report import Certificate
from torchsosp.certificate.verdict import judge

__all__ = ["Certificate", "certify", "judge"]
