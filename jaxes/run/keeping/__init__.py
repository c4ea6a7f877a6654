"""What a run answers with: one point, and with several objectives a front."""
