"""The `streamfdr state` commands: show, export, import, rebuild and delete saved state."""
