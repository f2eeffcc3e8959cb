"""Judging a point: whether it is a minimum, and whether its constraints hold on unseen data."""

from torchsosp.certificate.audit import audit
from torchsosp.certificate.audit_report import Audit
from torchsosp.certificate.certify import certify
from torchsosp.certificate.report import Certificate
from torchsosp.certificate.verdict import judge

__all__ = ["Audit", "Certificate", "audit", "certify", "judge"]
