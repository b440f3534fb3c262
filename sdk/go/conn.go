package leasehold

import (
	"context"

	"github.com/google/uuid"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/descriptorpb"
	"google.golang.org/protobuf/types/known/durationpb"

	"leasehold.invalid/leasehold/internal/transport"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// Conn gives a connection for the generated clients of package leaseholdv1, to make any unary call
// of the API. It adds the client's namespace, credentials, failover and retries, and its errors are
// this package's. A lease that is taken through it is not renewed or released for you.
func (c *Client) Conn() grpc.ClientConnInterface { return conn{c} }

type conn struct{ client *Client }

func (c conn) Invoke(ctx context.Context, method string, request, reply any, options ...grpc.CallOption) error {
	in, isRequest := request.(proto.Message)
	out, isReply := reply.(proto.Message)
	if !isRequest || !isReply {
		return invalid("%s needs protobuf messages", method)
	}
	call := transport.Call{Method: method, Request: proto.Clone(in), Reply: out, Options: options}
	fillIn(call.Request, "namespace", c.client.namespace)
	// These make a repeat count as the same call.
	fillIn(call.Request, "request_id", uuid.NewString())
	if fillIn(call.Request, "owner", c.client.owner) {
		fillIn(call.Request, "lease_id", uuid.NewString())
	}
	if facts, known := contract()[method]; known {
		call.Unrepeatable = facts.GetIdempotencyLevel() == descriptorpb.MethodOptions_IDEMPOTENCY_UNKNOWN
		call.EndsLease = proto.GetExtension(facts, pb.E_LostOnRepeat).(bool)
	}
	call.Wait = longPollOf(method)
	if in, waits := in.(interface{ GetWait() *durationpb.Duration }); waits {
		call.Wait = max(in.GetWait().AsDuration(), 0)
	}
	return c.client.call(ctx, call)
}

func (conn) NewStream(_ context.Context, _ *grpc.StreamDesc, method string, _ ...grpc.CallOption) (grpc.ClientStream, error) {
	return nil, invalid("%s is a stream: use Client.Watch", method)
}

// fillIn sets a field if it is empty. It reports whether the message has such a field.
func fillIn(message proto.Message, name protoreflect.Name, value string) bool {
	fields := message.ProtoReflect()
	field := fields.Descriptor().Fields().ByName(name)
	if field == nil || field.Kind() != protoreflect.StringKind || field.IsList() || !fields.IsValid() {
		return false
	}
	if !fields.Has(field) {
		fields.Set(field, protoreflect.ValueOfString(value))
	}
	return true
}
