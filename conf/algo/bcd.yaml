# Block coordinate descent: an exact step on each block
name: bcd
