# docker compose up --build --scale worker=3
# docker compose run --rm submit qrs --records /data/holter --out /runs/beats
name: dsfusion

x-node: &node
  build: .
  user: spark
  init: true
  volumes:
    - runs:/runs
    - events:/events
    - ${DSFUSION_INPUTS:-./data}:/data:ro

x-health: &health
  interval: 10s
  timeout: 5s
  retries: 12
  start_period: 20s

services:
  master:
    <<: *node
    hostname: master
    entrypoint: [spark-class, org.apache.spark.deploy.master.Master, --host, master]
    environment:
      SPARK_MASTER_OPTS: -Dspark.master.rest.enabled=false
    ports: ["127.0.0.1:8080:8080"]
    healthcheck:
      <<: *health
      test: [CMD, wget, -q, -O, /dev/null, "http://master:8080"]

  worker:
    <<: *node
    entrypoint:
      [spark-class, org.apache.spark.deploy.worker.Worker, --cores, "2", --memory, 2g, --work-dir, /tmp/work, "spark://master:7077"]
    deploy:
      replicas: 2
    depends_on:
      master: { condition: service_healthy }
    healthcheck:
      <<: *health
      test: [CMD-SHELL, "wget -q -O /dev/null http://$$(hostname):8081"]

  history:
    <<: *node
    entrypoint: [spark-class, org.apache.spark.deploy.history.HistoryServer]
    environment:
      SPARK_HISTORY_OPTS: -Dspark.history.fs.logDirectory=file:///events
    ports: ["127.0.0.1:18080:18080"]
    healthcheck:
      <<: *health
      test: [CMD, wget, -q, -O, /dev/null, "http://history:18080"]

  submit:
    <<: *node
    # Executors call the driver back, and a one-off container has no name that they could look up.
    entrypoint:
      - bash
      - -c
      - >-
        exec spark-submit --master spark://master:7077 --properties-file /opt/dsfusion/conf/spark-defaults.conf
        --conf spark.driver.host=$$(hostname -i) --conf spark.eventLog.enabled=true
        --conf spark.eventLog.dir=file:///events /opt/dsfusion/jobs/submit.py "$$@"
      - submit
    command: [demo, --out, /runs/demo, --overwrite]
    depends_on:
      worker: { condition: service_healthy }

volumes:
  runs:
  events:
