export const HELP = `Usage:
  serve-content <source> [flags]
  serve-content add <store> <file | folder | URL>... [--key KEY] [--type TYPE]
  serve-content ls <store> [prefix]
  serve-content rm <store> <key>...
  serve-content verify <store>
  serve-content gc <store>

A source is a folder, a blob store, http(s)://origin/base/ or s3://bucket/prefix.

Serving:
  --port N                 default: PORT, or 8080; 0 takes a free one
  --host ADDRESS           default: HOST, or 127.0.0.1
  --workers N              processes that share the port (default 1)
  --cors                   let pages of any origin read the content
  --list                   list folders that have no index.html
  --precompressed          serve name.br, name.zst or name.gz to clients that take it
  --spa                    answer navigations to unknown paths with index.html
  --max-age TIME           how long clients may reuse a response (default: they revalidate)
  --sandbox MODE           which HTML, SVG and XML may run no script: sniffed (default), always, never
  --cache-size SIZE        memory for content, per worker (default 256MiB; 64MiB for local sources; 0 for none)

Remote sources:
  --cache-ttl TIME         how long an object that states no lifetime is served without asking (default 0)
  --origin-timeout TIME    how long the origin may take to answer, or stall in a body (default 30s)
  --redirect-origin URL    another origin to which redirects are followed; may be repeated
  --forbidden-as-missing   take the origin's 403 for a 404

Operating:
  --log                    write a JSON line for each request to standard output
  --log-level LEVEL        what goes to standard error (default warn); debug shows why each type was chosen
  --metrics-port N         serve /metrics and /healthz on this port
  --request-timeout TIME   how long a client may take to send a request (default 30s)
  --idle-timeout TIME      how long a client may stop reading a body (default 60s)
  --grace TIME             how long downloads may go on after SIGTERM (default 30s)

Adding:
  --key KEY                the key of a single file or URL; for a folder, a prefix
  --type TYPE              the type to record (default: the server's, or else resolved from bytes and name)

  -h, --help               show this text
  -v, --version            show the version

A TIME is in seconds, or has a unit: 500ms, 10m, 30d. A SIZE is in MiB, or has a unit: 512KiB, 2GiB.`
