"""The `torchbm` command: arguments in, tables out."""
