"""The profile of each environment."""

from gfm_env._model.checks import check_names
from gfm_env._tasks.network import NetworkTask
from gfm_env._tasks.one_converter import GridSupportTask, PostFaultTask, RideThroughTask
from gfm_env._tasks.registry import TASKS
from gfm_experiments._profiles.network import NetworkProfile
from gfm_experiments._profiles.one_converter import PostFaultProfile
from gfm_experiments._profiles.profile import Profile
from gfm_experiments._profiles.whole_event import GridSupportProfile, RideThroughProfile

_PROFILES = {
    PostFaultTask: PostFaultProfile(),
    RideThroughTask: RideThroughProfile(),
    GridSupportTask: GridSupportProfile(),
    NetworkTask: NetworkProfile(),
}


def profile_of(env_id: str) -> Profile:
    check_names("environment", [env_id], TASKS)
    return _PROFILES[type(TASKS[env_id])]
