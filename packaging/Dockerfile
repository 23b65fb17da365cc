# build-image puts the static binary beside this file.
FROM scratch
COPY program /usr/bin/drlbrouter
# The control socket is the only file that the router writes.
VOLUME /run
HEALTHCHECK --interval=5s --timeout=3s CMD ["drlbrouter", "show", "interfaces"]
ENTRYPOINT ["drlbrouter"]
CMD ["run", "-c", "/etc/drlbrouter/drlbrouter.toml"]
