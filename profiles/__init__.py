"""What a machine is: the schema, its loader and the shipped profiles."""
