# One pod for each sample, with no egress. docs/clusters.md has the commands.
services:
  default:
    # Made with `dish build claude_code --tag ...`, and pushed where your cluster can pull it.
    image: your-registry/dish-claude_code:0.101.0
    # Keeps the pod up. With SIGCHLD ignored, no restart of the scaffold leaves a zombie.
    command: [env, --ignore-signal=CHLD, tail, -f, /dev/null]
    network_mode: none
    cpus: 1.0
    mem_limit: 4gb
