"""RTK corrections from an NTRIP caster."""
