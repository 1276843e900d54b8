"""The paper's image experiment."""
