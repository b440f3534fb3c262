package middleware

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/status"

	"leasehold.invalid/leasehold"
)

// Unary guards unary methods. Choose is given each call's full method name and its request.
func Unary(client *leasehold.Client, choose func(ctx context.Context, method string, request any) *Lock) grpc.UnaryServerInterceptor {
	return With(client).Unary(choose)
}

// Unary is the function [Unary], with the locks of this guard.
func (g Guard) Unary(choose func(ctx context.Context, method string, request any) *Lock) grpc.UnaryServerInterceptor {
	return func(ctx context.Context, request any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (reply any, err error) {
		lock := choose(ctx, info.FullMethod, request)
		if lock == nil {
			return handler(ctx, request)
		}
		if refused := g.run(ctx, lock, func(ctx context.Context) error {
			reply, err = handler(ctx, request)
			return err
		}); refused != nil {
			return nil, status.Error(refused.code, refused.message)
		}
		return reply, err
	}
}

// Stream guards streaming methods, until the handler returns. Once the lease is lost, the handler
// can neither send nor take further messages.
func Stream(client *leasehold.Client, choose func(ctx context.Context, method string) *Lock) grpc.StreamServerInterceptor {
	return With(client).Stream(choose)
}

// Stream is the function [Stream], with the locks of this guard.
func (g Guard) Stream(choose func(ctx context.Context, method string) *Lock) grpc.StreamServerInterceptor {
	return func(server any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) (err error) {
		lock := choose(stream.Context(), info.FullMethod)
		if lock == nil {
			return handler(server, stream)
		}
		if refused := g.run(stream.Context(), lock, func(ctx context.Context) error {
			err = handler(server, &guardedStream{stream, ctx, leasehold.FromContext(ctx)})
			return err
		}); refused != nil {
			return status.Error(refused.code, refused.message)
		}
		return err
	}
}

type guardedStream struct {
	grpc.ServerStream
	ctx   context.Context
	lease *leasehold.Lease
}

func (s *guardedStream) Context() context.Context { return s.ctx }

func (s *guardedStream) SendMsg(message any) error {
	if err := lossOf(s.lease); err != nil {
		return err
	}
	return s.ServerStream.SendMsg(message)
}

func (s *guardedStream) RecvMsg(message any) error {
	if err := lossOf(s.lease); err != nil {
		return err
	}
	if err := s.ServerStream.RecvMsg(message); err != nil {
		return err
	}
	// The message may have been long in coming.
	return lossOf(s.lease)
}
