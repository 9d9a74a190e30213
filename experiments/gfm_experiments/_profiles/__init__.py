"""What only some tasks have: their columns, scores, figures and default agents."""

from gfm_experiments._profiles.lookup import profile_of
from gfm_experiments._profiles.profile import Extras, Profile, trace_interval

__all__ = ["Extras", "Profile", "profile_of", "trace_interval"]
