"""Every record that is stored or sent. Only `log` loads numpy, so clients start quickly.

Tags and keys are the formats, and tests/agent/schema/formats.txt pins them. Add fields with
defaults, and only at the end of a record that travels as an array.

Keys cannot change, so some keep words that the code does not use elsewhere:

- `halts`: the number of stop and cancel orders so far.
- `crew`, `host`: a sweeping team's members at work, and the one that runs the virtual leader.
- `build`: a member's outline and limits. `located`: silent robots whose place a person confirmed.
- `ground`: the elevation map. `opening`: the header of a log file.
- `chase`, `way`: a tracking request and a manoeuvre request to the solver.
- `announcement`: the message to the peers.
"""
