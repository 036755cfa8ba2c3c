# The torch wheel for Linux brings its own CUDA libraries; the container runtime supplies the driver, 580 or newer.
FROM python:3.11-slim-bookworm

WORKDIR /opt/hhqec
COPY pyproject.toml constraints.txt README.md ./
COPY hhqec hhqec
COPY conf conf
COPY slurm slurm
RUN pip install --no-cache-dir -c constraints.txt .[onnx]

# The kernels serve containers on the builder's kind of processor. Any other, or a read-only image, compiles its own.
ENV NUMBA_CACHE_DIR=/opt/hhqec/kernels
RUN cd /tmp && python -m hhqec.node.warm && chmod -R a+rwX $NUMBA_CACHE_DIR

# shifter and podman-hpc may run the image read-only, as any user, with no home to write to.
ENV NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    PYTHONNOUSERSITE=1 \
    PYTHONUNBUFFERED=1
WORKDIR /tmp
CMD ["hhqec", "--help"]
