# Proximal alternating minimisation (Attouch et al.)
name: pam
