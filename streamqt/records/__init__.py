"""From recorded traces to states: choosing, aligning and reconstructing."""
