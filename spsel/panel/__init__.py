"""Which unit and period each row belongs to, and the order of the periods."""
