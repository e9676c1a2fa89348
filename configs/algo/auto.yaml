# The method and the strength that the scan chooses.
name: auto
class: Auto
method: null     # learned_pdhg, pdhg or poly_mar
strength: null
