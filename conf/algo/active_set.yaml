# Exact steps by an active set method
name: active_set
