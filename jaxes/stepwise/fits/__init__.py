"""What a ledger keeps of residuals and derivatives."""
