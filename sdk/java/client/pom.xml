<?xml version="1.0" encoding="UTF-8"?>
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <parent>
    <groupId>com.example.leasehold</groupId>
    <artifactId>leasehold-parent</artifactId>
    <version>0.1.2</version>
  </parent>

  <artifactId>leasehold-client</artifactId>
  <description>The client of Leasehold, a service of locks with fencing tokens.</description>

  <properties>
    <module.name>leasehold</module.name>
  </properties>

  <dependencies>
    <!-- These two are shaded, so that they cannot clash with an application's. -->
    <dependency>
      <groupId>com.eclipsesource.minimal-json</groupId>
      <artifactId>minimal-json</artifactId>
      <version>${minimal-json.version}</version>
    </dependency>
    <dependency>
      <groupId>org.apache.httpcomponents.core5</groupId>
      <artifactId>httpcore5</artifactId>
      <version>5.4.4</version>
    </dependency>
  </dependencies>

  <build>
    <plugins>
      <plugin>
        <artifactId>maven-shade-plugin</artifactId>
        <executions>
          <execution>
            <goals>
              <goal>shade</goal>
            </goals>
          </execution>
        </executions>
        <configuration>
          <minimizeJar>true</minimizeJar>
          <artifactSet>
            <includes>
              <include>com.eclipsesource.minimal-json:*</include>
              <include>org.apache.httpcomponents.core5:*</include>
            </includes>
          </artifactSet>
          <filters>
            <filter>
              <artifact>*:httpcore5</artifact>
              <excludes>
                <exclude>META-INF/MANIFEST.MF</exclude>
                <exclude>META-INF/DEPENDENCIES</exclude>
              </excludes>
            </filter>
            <filter>
              <artifact>*:minimal-json</artifact>
              <excludes>
                <exclude>META-INF/MANIFEST.MF</exclude>
              </excludes>
            </filter>
          </filters>
          <relocations>
            <relocation>
              <pattern>com.eclipsesource.json</pattern>
              <shadedPattern>leasehold.internal.shaded.json</shadedPattern>
            </relocation>
            <relocation>
              <pattern>org.apache.hc.core5</pattern>
              <shadedPattern>leasehold.internal.shaded.http</shadedPattern>
            </relocation>
          </relocations>
        </configuration>
      </plugin>
    </plugins>
  </build>
</project>
