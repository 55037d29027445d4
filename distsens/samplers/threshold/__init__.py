"""Independent draws by threshold-conditioned rejection."""
