FROM scratch
COPY program /usr/bin/stream
ENTRYPOINT ["stream"]
