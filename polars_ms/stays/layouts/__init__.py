"""From the tables that users have to the stays table, as lazy expressions."""
