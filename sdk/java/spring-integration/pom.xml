<?xml version="1.0" encoding="UTF-8"?>
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <parent>
    <groupId>com.example.leasehold</groupId>
    <artifactId>leasehold-parent</artifactId>
    <version>0.1.2</version>
  </parent>

  <artifactId>leasehold-spring-integration</artifactId>
  <description>Spring Integration's LockRegistry on Leasehold.</description>

  <properties>
    <module.name>leasehold.integration</module.name>
  </properties>

  <dependencies>
    <dependency>
      <groupId>${project.groupId}</groupId>
      <artifactId>leasehold-client</artifactId>
      <version>${project.version}</version>
    </dependency>
    <dependency>
      <groupId>org.springframework.integration</groupId>
      <artifactId>spring-integration-core</artifactId>
      <version>${spring-integration.version}</version>
      <scope>provided</scope>
    </dependency>
  </dependencies>
</project>
