"""The lab's settings for Hadoop and Spark. Every address is on loopback."""

import sys
from pathlib import Path
from xml.etree import ElementTree

from daemons import HOST

Settings = dict[str, object]

# The servers that clients must find. The others take any free port.
PORT_NAMES = ("hdfs", "s3", "yarn", "scheduler", "tracker", "yarn_page")
ANY_PORT = f"{HOST}:0"
# These JVMs live briefly and do little, so a quick start matters more than peak speed.
QUICK_JVM = ("-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1")
_LOG_SETTINGS = """log4j.rootLogger=INFO,console
log4j.logger.org.apache.hadoop.util.NativeCodeLoader=ERROR
log4j.appender.console=org.apache.log4j.ConsoleAppender
log4j.appender.console.target=System.err
log4j.appender.console.layout=org.apache.log4j.PatternLayout
log4j.appender.console.layout.ConversionPattern=%d %p %c{1}: %m%n
"""


def _core(folder: Path, ports: dict[str, int], has_hdfs: bool) -> Settings:
    return {
        "fs.defaultFS": f"hdfs://{HOST}:{ports['hdfs']}" if has_hdfs else "file:///",
        "hadoop.tmp.dir": folder / "data",
        "fs.s3a.endpoint": f"http://{HOST}:{ports['s3']}",
        "fs.s3a.endpoint.region": "us-east-1",
        "fs.s3a.path.style.access": "true",
        "fs.s3a.connection.ssl.enabled": "false",
        # S3A's default chain of providers ends at a cloud's metadata address.
        "fs.s3a.aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
        "fs.s3a.access.key": "dummy",
        "fs.s3a.secret.key": "dummy",
    }


def _hdfs() -> Settings:
    return {
        "dfs.replication": 1,
        "dfs.blocksize": "16m",  # small, so that modest files span several blocks
        "dfs.namenode.safemode.extension": 0,
        "dfs.namenode.datanode.registration.ip-hostname-check": "false",
        "dfs.namenode.acls.enabled": "true",
        "dfs.namenode.http-address": ANY_PORT,
        "dfs.datanode.hostname": HOST,
        "dfs.datanode.address": ANY_PORT,
        "dfs.datanode.ipc.address": ANY_PORT,
        "dfs.datanode.http.address": ANY_PORT,
    }


def _yarn(folder: Path, ports: dict[str, int]) -> Settings:
    manager = {
        "hostname": HOST,
        "bind-host": HOST,
        "address": f"{HOST}:{ports['yarn']}",
        "scheduler.address": f"{HOST}:{ports['scheduler']}",
        "resource-tracker.address": f"{HOST}:{ports['tracker']}",
        "webapp.address": f"{HOST}:{ports['yarn_page']}",
        "admin.address": ANY_PORT,
    }
    node = {
        "hostname": HOST,
        "bind-host": HOST,
        "address": ANY_PORT,
        "localizer.address": ANY_PORT,
        "webapp.address": ANY_PORT,
        "resource.memory-mb": 12288,
        "resource.cpu-vcores": 4,
        "vmem-check-enabled": "false",  # the check of physical memory stays on
        "disk-health-checker.max-disk-utilization-per-disk-percentage": 100,
        "local-dirs": folder / "data/containers",
        "log-dirs": folder / "logs",
        "user-home-dir": "/dev/null/home",  # on most clusters, a container cannot write to its home
    }
    return {
        **{f"yarn.resourcemanager.{key}": value for key, value in manager.items()},
        **{f"yarn.nodemanager.{key}": value for key, value in node.items()},
        "yarn.scheduler.minimum-allocation-mb": 128,  # so that rounding up hides no lack of memory
    }


def _queues() -> Settings:
    queues = {
        "root.queues": "default",
        "root.default.capacity": 100,
        "maximum-am-resource-percent": 1.0,
        "node-locality-delay": -1,
    }
    return {f"yarn.scheduler.capacity.{key}": value for key, value in queues.items()}


def _spark(spark_home: Path) -> Settings:
    """What a site's own spark-defaults.conf would say."""
    settings: Settings = {
        "spark.yarn.jars": f"local:{spark_home}/jars/*",  # or each job would upload them
        "spark.yarn.populateHadoopClasspath": "false",
        "spark.yarn.am.waitTime": "300s",
        "spark.ui.enabled": "false",
        "spark.driver.extraJavaOptions": " ".join(QUICK_JVM),
        "spark.executor.extraJavaOptions": " ".join(QUICK_JVM),
        "spark.yarn.appMasterEnv.PYSPARK_PYTHON": sys.executable,
    }
    for role in ("yarn.appMasterEnv", "executorEnv"):
        settings[f"spark.{role}.SPARK_LOCAL_IP"] = HOST
        settings[f"spark.{role}.AWS_EC2_METADATA_DISABLED"] = "true"
    return settings


def _write_xml(path: Path, settings: Settings) -> None:
    root = ElementTree.Element("configuration")
    for name, value in settings.items():
        entry = ElementTree.SubElement(root, "property")
        ElementTree.SubElement(entry, "name").text = name
        ElementTree.SubElement(entry, "value").text = str(value)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8")


def write_configuration(folder: Path, ports: dict[str, int], has_hdfs: bool, spark_home: Path) -> None:
    """Write FOLDER/conf, which serves as both HADOOP_CONF_DIR and SPARK_CONF_DIR."""
    conf = folder / "conf"
    conf.mkdir(parents=True, exist_ok=True)
    _write_xml(conf / "core-site.xml", _core(folder, ports, has_hdfs))
    _write_xml(conf / "hdfs-site.xml", _hdfs())
    _write_xml(conf / "yarn-site.xml", _yarn(folder, ports))
    _write_xml(conf / "capacity-scheduler.xml", _queues())
    (conf / "daemons.log4j").write_text(_LOG_SETTINGS)
    for page in (
        "hdfs",
        "datanode",
    ):  # the jars lack these web pages, and the daemons start only with a folder
        (conf / "webapps" / page).mkdir(parents=True, exist_ok=True)
    lines = [f"{name} {value}\n" for name, value in _spark(spark_home).items()]
    (conf / "spark-defaults.conf").write_text("".join(lines))
