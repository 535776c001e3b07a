from klic.rows.rows import Provenance

__all__ = ["Provenance"]
