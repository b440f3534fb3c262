"""The client reads no .proto files, so what it knows of the calls is compared with them."""

import subprocess
import sys

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from support import REPOSITORY

from leasehold._net import link


def test_calls_are_routed_repeated_and_awaited_as_the_contract_says(tmp_path):
    proto, compiled = REPOSITORY / "proto", tmp_path / "descriptors"
    protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{proto}", "--include_imports"]
    subprocess.run([*protoc, f"-o{compiled}", *proto.glob("leasehold/v1/*.proto")], check=True)
    files = descriptor_pb2.FileDescriptorSet.FromString(compiled.read_bytes()).file
    pool = descriptor_pool.DescriptorPool()
    classes = message_factory.GetMessages(files, pool)
    long_poll_seconds = pool.FindExtensionByName("leasehold.v1.long_poll_seconds")

    services, unrepeatable, polls = {}, set(), set()
    for service in (service for file in files for service in file.service):
        for method in service.method:
            encoded = method.options.SerializeToString()
            options = classes["google.protobuf.MethodOptions"].FromString(encoded)
            services[method.name] = service.name.removesuffix("Service")
            polls.add(options.Extensions[long_poll_seconds])
            if not options.idempotency_level:
                unrepeatable.add(method.name)

    assert link._SERVICES.items() <= services.items()
    assert unrepeatable == link._UNREPEATABLE
    assert max(polls) + link.LONGEST_ATTEMPT == link.LONGEST_POLL
