# Generated: a circle and a tangent line
name: tangent
