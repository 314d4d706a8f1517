"""A lab on loopback: HDFS, YARN and an S3 server with the bucket `lab`. It stops only what it started.

  start [hdfs] [yarn] [s3]        install what is missing, and start these, or all three
  status                          name the processes and their addresses
  stop                            end them, and the jobs that they run
  fs ARGS                         Hadoop's file shell, as in: fs -put data /user/analyst/
  submit [OPTIONS --] JOB ARGS    run a job on YARN in cluster mode; OPTIONS go to spark-submit
  env                             print the exports that point other programs at the lab

The lab's folder is .hadoop/, or DSFUSION_HADOOP. The servers ask for no password, so any user of this
machine can run programs through them as you.
"""

import os
import shlex
import subprocess
import sys
from pathlib import Path

from hadoop_lab.lab import ROOT, SERVICES, Lab

EXIT_USAGE = 2


def status(lab: Lab) -> int:
    alive = lab.daemons.running()
    print(", ".join(f"{name} is process {pid}" for name, pid in alive.items()) or "The lab is not running.")
    for service in lab.running_services():
        print(f"{service}: {lab.address(service)}")
    return 0 if alive and len(alive) == len(lab.daemons.launched()) else 1


def submit(lab: Lab, arguments: list[str]) -> int:
    if "yarn" not in lab.running_services():
        sys.exit("Error: YARN is not running. Run scripts/hadoop start.")
    options = []
    if "--" in arguments:
        split = arguments.index("--")
        options, arguments = arguments[:split], arguments[split + 1 :]
    command = lab.submit_command(arguments, options)
    print(shlex.join(command), flush=True)
    done = subprocess.run(command, env=os.environ | lab.environment())
    print(f"The containers' logs are in {lab.container_logs}")
    return done.returncode


def main() -> int:
    lab = Lab(Path(os.environ.get("DSFUSION_HADOOP", ROOT / ".hadoop")).resolve())
    match sys.argv[1:]:
        case ["start", *services] if set(services) <= set(SERVICES):
            lab.start(*services)
            return status(lab)
        case ["status"]:
            return status(lab)
        case ["stop"]:
            lab.stop()
            return 0
        case ["fs" | "env", *_] if not lab.running_services():
            sys.exit("Error: the lab is not running. Run scripts/hadoop start.")
        case ["fs", *arguments]:
            return subprocess.run(lab.shell_command(arguments), env=os.environ | lab.environment()).returncode
        case ["env"]:
            for name, value in lab.environment().items():
                print(f"export {name}={shlex.quote(value)}")
            return 0
        case ["submit", *arguments] if arguments:
            return submit(lab, arguments)
        case ["-h" | "--help"]:
            print(__doc__)
            return 0
    print(__doc__, file=sys.stderr)
    return EXIT_USAGE


if __name__ == "__main__":
    sys.exit(main())
