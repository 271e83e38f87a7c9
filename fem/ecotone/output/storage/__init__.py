"""The output folder: its files, its ledger, its lock and its checkpoints."""
