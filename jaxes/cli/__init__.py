"""The `jaxes` command."""
