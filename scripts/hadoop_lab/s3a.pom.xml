<?xml version="1.0" encoding="UTF-8"?>
<!-- The jars that Spark needs for s3a:// paths. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <parent>
    <groupId>org.apache.hadoop</groupId>
    <artifactId>hadoop-project</artifactId>
    <version>3.5.0</version>
    <relativePath/>
  </parent>
  <artifactId>dsfusion-lab-s3a</artifactId>
  <packaging>pom</packaging>
  <dependencies>
    <dependency>
      <groupId>org.apache.hadoop</groupId>
      <artifactId>hadoop-aws</artifactId>
    </dependency>
  </dependencies>
</project>
