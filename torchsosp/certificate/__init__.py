"""Judging whether a point meets the first- and second-order conditions for a minimum."""

from torchsosp.certificate.certify import certify
from torchsosp.certificate.report import Certificate
from torchsosp.certificate.verdict import judge

__all__ = ["Certificate", "certify", "judge"]
