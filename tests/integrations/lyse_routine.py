"""A lyse routine in a process of its own, since labscript must be the first to import h5py.

Arguments: a scratch folder, the input and control endpoints, the shot file. Labscript's profile and its lock
server are private, so that nothing of a real installation is touched and no daemon is left running.
"""

import json
import sys
from pathlib import Path

import labscript_profile
import zprocess
from zprocess.zlock.server import ZMQLockServer

from streamqt.errors import InputError
from streamqt.integrations.lyse import analyse_shot

folder, data, control, shot = sys.argv[1:]
del sys.argv[1:]
locks = ZMQLockServer(bind_address="tcp://127.0.0.1", silent=True, server_log_dir=folder)
locks.run_in_thread()
zprocess.start_daemon = lambda *_: None
labscript_profile.LABSCRIPT_SUITE_PROFILE = Path(folder)
config = labscript_profile.default_labconfig_path()
config.parent.mkdir()
config.write_text(
    f"[paths]\nshared_drive = {folder}\n[servers]\nzlock = 127.0.0.1\n[ports]\nzlock = {locks.port}\n"
    "[security]\nallow_insecure = False\n",
    encoding="utf-8",
)

import lyse  # noqa: E402

run = lyse.Run(shot)
refusals = []
for trace, start_s in [
    ("scope", 0),
    ("board", 30e-6),
    ("polarimeter", 1.5),
    ("polarimeter", "t_controls"),
    ("photodiode", 1.5),
    ("polarimeter", "t_control"),
    ("polarimeter", 0.0),
    ("polarimeter", 1.5 - 2.5e-7),
    ("other", 1.5),
]:
    try:
        analyse_shot(run, trace, start_s=start_s, input=data, control=control)
    except InputError as error:
        refusals.append(str(error))
print(json.dumps({"fidelity": lyse.data(shot)["lyse_routine", "fidelity"], "refusals": refusals}))
