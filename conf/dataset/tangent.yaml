# Generated: a circle and a line that touches it
name: tangent
