"""Differential privacy: sensitivities, noise, the ledger and planning. See docs/privacy.md."""
