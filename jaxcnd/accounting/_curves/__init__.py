"""The kinds of guarantee and of step that accounting builds and composes."""
