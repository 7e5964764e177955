"""The twcm command."""
