from klic.rows.roles import Roles

__all__ = ["Roles"]
