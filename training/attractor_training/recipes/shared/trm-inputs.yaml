# TRM puts a learned prefix before the cells, reads the halting head from its first position, and has a padding token.
prefix_positions: 16
padding_token: true
halting_input: first
