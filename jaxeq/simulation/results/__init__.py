"""What a sweep has counted: its journal, its stop rules and its tables."""
