"""The database: its tables, its migrations and the records packed into its rows."""
