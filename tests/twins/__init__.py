"""Twin tests: one script with the stock loader and with the wrapped one, and what each saw."""
