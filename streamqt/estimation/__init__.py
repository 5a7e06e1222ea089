"""The recursive update, and the linear and physical estimates with their error bars."""
