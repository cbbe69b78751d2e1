version: "3.8"

services:
  web:
    image: busybox:latest
    command: sh -c "hostname > /tmp/index.html && exec httpd -f -p 80 -h /tmp"
    ports:
      - "8080:80"
    stop_grace_period: 1s
    deploy:
      replicas: 3
